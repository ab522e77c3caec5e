"""The pretrained filter's parts: the classical estimates that make its tokens, and the network that mixes them."""
