/* One full likelihood pass of libpll with AVX2, for benchmarks/pruning.py to call. */
#include <libpll/pll.h>

typedef struct {
  pll_partition_t *partition;
  pll_operation_t *operations;
  unsigned *edges;
  unsigned taxa, categories[4];
} pass_t;

/* `joins` holds parent, left, right for taxa - 2 joins; node v has matrix v. */
pass_t *pass_create(unsigned taxa, unsigned sites, unsigned states, const char **rows,
                    const unsigned *weights, const unsigned *joins, const double *rates,
                    const double *frequencies, double shape, unsigned tip_patterns) {
  pass_t *pass = calloc(1, sizeof *pass);
  unsigned flags = PLL_ATTRIB_ARCH_AVX2 | (tip_patterns ? PLL_ATTRIB_PATTERN_TIP : 0);
  pll_partition_t *p = pll_partition_create(taxa, taxa, states, sites, 1, 2 * taxa, 4, taxa, flags);
  double categories[4];
  pll_compute_gamma_cats(shape, 4, categories, PLL_GAMMA_RATES_MEAN);
  pll_set_category_rates(p, categories);
  pll_set_subst_params(p, 0, rates);
  pll_set_frequencies(p, 0, frequencies);
  pll_set_pattern_weights(p, weights);
  for (unsigned i = 0; i < taxa; i++)
    pll_set_tip_states(p, i, states == 2 ? pll_map_bin : states == 4 ? pll_map_nt : pll_map_aa,
                       rows[i]);
  pass->partition = p;
  pass->taxa = taxa;
  pass->operations = calloc(taxa, sizeof *pass->operations);
  pass->edges = calloc(2 * taxa, sizeof *pass->edges);
  for (unsigned i = 0; i < 2 * taxa; i++) pass->edges[i] = i;
  for (unsigned i = 0; i + 2 < taxa; i++) {
    unsigned parent = joins[3 * i], left = joins[3 * i + 1], right = joins[3 * i + 2];
    pll_operation_t *o = &pass->operations[i];
    o->parent_clv_index = parent;
    o->parent_scaler_index = parent - taxa;
    o->child1_clv_index = o->child1_matrix_index = left;
    o->child2_clv_index = o->child2_matrix_index = right;
    o->child1_scaler_index = left < taxa ? PLL_SCALE_BUFFER_NONE : (int)(left - taxa);
    o->child2_scaler_index = right < taxa ? PLL_SCALE_BUFFER_NONE : (int)(right - taxa);
  }
  return pass;
}

/* Matrices, partials and the likelihood across the edge from the last join to `child`. */
double pass_run(pass_t *pass, const double *lengths, unsigned child) {
  unsigned taxa = pass->taxa, root = 2 * taxa - 3;
  pll_update_prob_matrices(pass->partition, pass->categories, pass->edges, lengths, root);
  pll_update_partials(pass->partition, pass->operations, taxa - 2);
  return pll_compute_edge_loglikelihood(pass->partition, root, root - taxa, child,
                                        child < taxa ? PLL_SCALE_BUFFER_NONE : (int)(child - taxa),
                                        child, pass->categories, NULL);
}

void pass_destroy(pass_t *pass) {
  pll_partition_destroy(pass->partition);
  free(pass->operations);
  free(pass->edges);
  free(pass);
}
