"""Design functions in QuickJS worker processes. `engine.JavaScript` is the way in."""
