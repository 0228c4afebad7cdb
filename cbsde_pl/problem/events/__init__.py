"""What happens to a claim before T. A new one is an `Event` in a file of its own."""
