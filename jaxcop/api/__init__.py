"""The objects that users hold. Their work is done in the layers below."""
