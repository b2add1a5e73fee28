"""Steps that need only a gradient and its running mean, and work on the leaves in their own shapes.

The default, or *scaled*, step has a learning rate. In every set it follows the direction u = ¾m + ¼g, for the
gradient g and the momentum m, a running mean with weight w = 4/(k + 8)^⅔. `scaling` sets its length, in the
same way for every set. The gradient's scale has no effect, and the momentum is the only memory. Steps shrink
with the learning rate and not with the gradient, so `minimize` is the way to high accuracy.
"""
