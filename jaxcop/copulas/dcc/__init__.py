"""Dynamic-correlation copulas: Tse and Tsui's, as in Ausin and Lopes, and Engle's."""
