"""Training with Stable-Baselines3. `train.py` is the place to start reading."""
