"""The methods: only mathematics, one generator each."""
