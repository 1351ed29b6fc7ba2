"""The learned prior: the agent, its network and the file of its weights."""
