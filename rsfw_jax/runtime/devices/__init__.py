"""The devices: their memory, their costs, and how arrays are spread over them."""
