"""The optax transform `rsfw.optimizer`, whose updates keep the parameters in a set."""
