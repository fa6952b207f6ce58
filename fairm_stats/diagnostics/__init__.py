"""The paper's rates and conditions, and leaks of the response. These modules see arrays only."""
