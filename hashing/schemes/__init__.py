"""The fingerprinting schemes: `protocol` says what one is, and `registry` names them."""
