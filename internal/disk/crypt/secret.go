package crypt

import (
	"bytes"
	"fmt"
	"strings"
	"unicode"
	"unicode/utf8"

	textunicode "golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
	"golang.org/x/text/unicode/norm"
)

// minSecretLength stops slips, such as a file that was never filled in. It does
// not make a passphrase a good one.
const minSecretLength = 8

// ParseSecret returns the secret in a key file, or in what was typed. Text is the
// same secret however an editor saved it: with a byte-order mark, as UTF-16, with
// other line ends, space around it, or its accents apart. Anything else counts
// byte for byte. These rules are part of the stored format.
func ParseSecret(data []byte) ([]byte, error) {
	secret, length := data, len(data)
	text, _, err := transform.Bytes(textunicode.BOMOverride(transform.Nop), data)
	isBinary := func(r rune) bool { return r == utf8.RuneError || unicode.IsControl(r) && !unicode.IsSpace(r) }
	if err == nil && !bytes.ContainsFunc(text, isBinary) {
		lines := strings.NewReplacer("\r\n", "\n", "\r", "\n").Replace(string(text))
		secret = norm.NFC.Bytes([]byte(strings.TrimSpace(lines)))
		length = utf8.RuneCount(secret)
	}
	if length < minSecretLength {
		return nil, fmt.Errorf("it has %d characters, and a key or passphrase needs %d or more", length, minSecretLength)
	}
	return secret, nil
}
