"""Prior agents, one in each file."""
