package rpc

import (
	"errors"
	"fmt"
	"slices"
	"strings"
)

// Rights is what a token allows within its prefix. The bits are part of the stored format.
type Rights uint8

// The rights.
const (
	Read Rights = 1 << iota
	Write
	// Append adds to files, and makes new ones and directories. It changes no byte
	// that is there.
	Append

	adding   = Write | Append
	anyRight = Read | Write | Append
)

var rightNames = []string{"read", "write", "append"}

// ParseRights reads what Names returns.
func ParseRights(names []string) (r Rights, err error) {
	for _, name := range names {
		i := slices.Index(rightNames, name)
		if i < 0 {
			return 0, fmt.Errorf("%q is not a right: choose among %s", name, strings.Join(rightNames, ", "))
		}
		r |= 1 << i
	}
	if r == 0 {
		return 0, errors.New("a token needs a right: choose among " + strings.Join(rightNames, ", "))
	}
	return r, nil
}

// Names lists the rights.
func (r Rights) Names() (names []string) {
	for i, name := range rightNames {
		if r&(1<<i) != 0 {
			names = append(names, name)
		}
	}
	return names
}
