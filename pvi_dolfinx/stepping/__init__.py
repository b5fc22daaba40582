"""The one time loop, which steps any `Model`, and the controllers that steer it."""
