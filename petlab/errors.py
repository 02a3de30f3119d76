"""The one error and the one warning that petlab raises for bad input."""


class PetlabError(ValueError):
    """Input that petlab cannot use. The message names the cause and the remedy."""


class PetlabWarning(UserWarning):
    """Input that petlab can use, but that the user should know about."""
