package cli

import (
	"strconv"
	"strings"
	"unicode/utf8"
)

// Name makes a name safe to print. Names are bytes that someone else may have
// chosen, so one that could move the cursor or pass for another is quoted.
func Name(name string) string {
	if quoted := strconv.Quote(name); quoted[1:len(quoted)-1] != name {
		return quoted
	}
	return name
}

// Message makes text safe to print that may hold names or a peer's words. It
// escapes whatever is not printable, but for line breaks and tabs.
func Message(text string) string {
	var safe strings.Builder
	for text != "" {
		r, size := utf8.DecodeRuneInString(text)
		if r == '\n' || r == '\t' || r != utf8.RuneError && strconv.IsPrint(r) {
			safe.WriteRune(r)
		} else {
			safe.WriteString(strings.Trim(strconv.Quote(text[:size]), `"`))
		}
		text = text[size:]
	}
	return safe.String()
}
