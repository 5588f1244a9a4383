"""What needs trees alone: editing, rooting, sampling and rearranging them."""
