"""What can be told without sampling: supports, cumulants, chains, affine state and event geometry."""
