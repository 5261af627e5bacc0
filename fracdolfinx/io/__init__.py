"""Case files, data files, results, checkpoints and plots."""
