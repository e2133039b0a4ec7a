"""What it means: simulation, theory, optimisers, estimates, calibration, fitting and plots."""
