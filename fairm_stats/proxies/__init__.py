"""Proxies: terms that reflect the response through a link that differs among environments."""
