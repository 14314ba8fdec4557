"""`kalman_drift`: an extended Kalman filter on wear and its rate."""
