"""Methods that prove their tree shortest, or bound its excess."""
