package api

import (
	"slices"
	"strings"
	"testing"
	"unicode/utf8"

	"github.com/fluidfs/fluidfs/internal/fuzztest"
)

func FuzzToken(f *testing.F) {
	fuzztest.Decoder(f, 0, func(t *testing.T, body []byte) {
		_, _ = ParseToken(tokenPrefix + string(body))
		if token, err := ParseToken(spell(body)); err == nil {
			if again, err := ParseToken(token.Text()); err != nil || again.Text() != token.Text() {
				t.Fatalf("%+v comes back as %+v: %v", token, again, err)
			}
		}
	}, slices.Concat([]byte{tokenVersion}, make([]byte, 48), []byte("a:1 b:2")))
}

// A token's prefix is compared as text, so a path must have just one spelling.
func FuzzPath(f *testing.F) {
	fuzztest.Decoder(f, 0, func(t *testing.T, text string) {
		if path, ok := UnescapePath(text); ok && utf8.ValidString(text) && EscapePath(path) != text {
			t.Fatalf("%q is a second spelling of %q", text, path)
		}
		if path, ok := UnescapePath(EscapePath(text)); !strings.Contains(text, "\x00") && (!ok || path != text) {
			t.Fatalf("%q comes back as %q", text, path)
		}
	}, "/a/\xff", "/a/\x00ff", "/\x00c3\x00a9", "/\x002e")
}
