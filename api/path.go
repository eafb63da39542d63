package api

import (
	"encoding/hex"
	"strings"
	"unicode/utf8"
)

// EscapePath spells a path or a name, which is bytes, as the text that the
// protocol carries. It changes nothing that is valid UTF-8.
func EscapePath(path string) string {
	if utf8.ValidString(path) {
		return path
	}
	var text []byte
	for path != "" {
		r, size := utf8.DecodeRuneInString(path)
		if r == utf8.RuneError && size == 1 {
			text = hex.AppendEncode(append(text, 0), []byte{path[0]})
		} else {
			text = append(text, path[:size]...)
		}
		path = path[size:]
	}
	return string(text)
}

// UnescapePath undoes EscapePath. It reports false for text that is not the one
// spelling of a path.
func UnescapePath(text string) (path string, ok bool) {
	if !strings.Contains(text, "\x00") {
		return text, true
	}
	parts := strings.Split(text, "\x00")
	raw := []byte(parts[0])
	for _, part := range parts[1:] {
		b, err := hex.DecodeString(part[:min(2, len(part))])
		if err != nil || len(b) != 1 || b[0] < utf8.RuneSelf {
			return "", false
		}
		raw = append(append(raw, b[0]), part[2:]...)
	}
	return string(raw), EscapePath(string(raw)) == text
}
