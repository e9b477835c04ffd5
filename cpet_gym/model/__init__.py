"""An `Instance` holds a problem with its truth. A `Problem` is the part that an agent may know."""
