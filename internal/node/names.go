package node

import (
	"cmp"
	"fmt"
	"os"
	"strings"
	"unicode"
)

const maxNameBytes = 63

// checkNames accepts names for a node and its site that can stand in a file's
// name, a table and a command line.
func checkNames(name, site string) error {
	return cmp.Or(checkName("--name", name), checkName("--site", site))
}

func checkName(flag, name string) error {
	if name == "" || len(name) > maxNameBytes || name != tidyName(name) {
		return fmt.Errorf("%s %q will not do: use letters and digits, with '-', '_' or '.' between them, up to %d bytes", flag, name, maxNameBytes)
	}
	return nil
}

// tidyName drops from text what a name may not hold.
func tidyName(text string) string {
	const punctuation = "-_."
	return strings.Trim(strings.Map(func(r rune) rune {
		if unicode.In(r, unicode.Letter, unicode.Mark, unicode.Digit) || strings.ContainsRune(punctuation, r) {
			return r
		}
		return -1
	}, text), punctuation)
}

// hostName returns a name for this machine.
func hostName() string {
	host, _ := os.Hostname()
	host, _, _ = strings.Cut(host, ".")
	return cmp.Or(tidyName(host[:min(len(host), maxNameBytes)]), "node")
}
