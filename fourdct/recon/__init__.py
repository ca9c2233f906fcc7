"""Images from views, with no motion model: FDK and FBP."""
