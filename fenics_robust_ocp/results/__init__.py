"""What a solve or an evaluation found, and what produced it."""
