"""The networks, their optimisers and the value surface that they make up."""
