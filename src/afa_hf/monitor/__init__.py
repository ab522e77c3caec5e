"""Live monitoring: the pretrained filter on a stream, the incidents that it shows, and the store."""
