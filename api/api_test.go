package api

import (
	"errors"
	"reflect"
	"testing"
	"unicode/utf8"

	"pgregory.net/rapid"
)

func TestEveryPathHasOneSpelling(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		path := string(rapid.SliceOf(rapid.ByteMin(1)).Draw(t, "path"))
		text := EscapePath(path)
		if back, ok := UnescapePath(text); !ok || back != path || !utf8.ValidString(text) || utf8.ValidString(path) && text != path {
			t.Fatalf("%q came back as %q, %t", text, back, ok)
		}
	})
	for _, text := range []string{"\x00", "\x00f", "\x00FF", "\x00zz", "\x0000", "\x002f", "\x00c3\x00a9"} {
		if path, ok := UnescapePath(text); ok {
			t.Errorf("%q was taken for %q", text, path)
		}
	}
}

func TestTokenText(t *testing.T) {
	token := Token{Secret: [16]byte{1}, Authority: [32]byte{2}, Addrs: []string{"a:1", "[::1]:2"}}
	text := token.Text()
	if got, err := ParseToken(" " + text + "\n"); err != nil || !reflect.DeepEqual(got, token) {
		t.Errorf("got %v, %v", got, err)
	}
	for i := range text {
		flipped := []byte(text)
		flipped[i] ^= 1
		for _, damaged := range []string{text[:i], string(flipped)} {
			if _, err := ParseToken(damaged); err == nil {
				t.Errorf("took %q", damaged)
			}
		}
	}
	for body, want := range map[byte]error{tokenVersion: errNotToken, tokenVersion + 1: errNewerToken} {
		if _, err := ParseToken(spell([]byte{body})); !errors.Is(err, want) {
			t.Errorf("got %v, want %v", err, want)
		}
	}
}
