"""From a model to another with the same law, in a form that the methods take."""
