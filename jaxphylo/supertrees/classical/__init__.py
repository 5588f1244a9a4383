"""BUILD, MinCut, minimum flips, MRP and average consensus."""
