"""The decoder for key formats 1 and 2, where a pair holds if its token has the color that its context demands.

decoder, search, screening, edges   the span search: which windows to test
fitting, posterior                  one window: which payload fits best, and how sure is it?
recovery/                           the fragment values that the most pairs agree with
"""
