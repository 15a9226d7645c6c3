"""The chlorine MPC: the controller that sets the boosters inside the hour, with `dosing="mpc"`."""
