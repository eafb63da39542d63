package crypt

import (
	"errors"
	"testing"
)

func TestAWrappedKeyOpensOnlyWholeAndWithItsSecret(t *testing.T) {
	key := NewKey()
	wrapped, err := Wrap(key, oldSecret)
	must(t, err)
	if got, err := Unwrap(wrapped, oldSecret); got != key {
		t.Fatalf("another key, %v", err)
	}
	if _, err := Unwrap(wrapped, newSecret); !errors.Is(err, ErrWrongSecret) {
		t.Fatalf("another secret gives %v", err)
	}
	for at := range wrapped {
		wrapped[at] ^= 2
		_, changedErr := Unwrap(wrapped, oldSecret)
		wrapped[at] ^= 2
		if _, cutErr := Unwrap(wrapped[:at], oldSecret); changedErr == nil || cutErr == nil {
			t.Fatalf("changed at %d it gives %v, and cut there %v", at, changedErr, cutErr)
		}
	}
}
