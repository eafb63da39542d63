// Package erasure cuts a blob into Reed-Solomon fragments, and puts it together
// again. It has no state and does no I/O: the same blob gives the same fragments,
// under the same names, on every node.
package erasure

import (
	"fmt"

	"github.com/fluidfs/fluidfs/chunk"
)

// MaxWidth is the most fragments that a blob is cut into.
const MaxWidth = 16

// Code cuts a blob into Data fragments and adds Parity more. Any Data of them
// give the blob back.
type Code struct{ Data, Parity uint8 }

// Width returns the number of fragments.
func (c Code) Width() int { return int(c.Data) + int(c.Parity) }

// Valid reports whether the code can be used. With one data fragment it would make copies.
func (c Code) Valid() bool { return c.Data >= 2 && c.Parity >= 1 && c.Width() <= MaxWidth }

func (c Code) String() string { return fmt.Sprintf("%d+%d", c.Data, c.Parity) }

// Form is one of the fragments of a code or, if it is zero, the whole blob.
type Form struct {
	Code
	Index uint8
}

// IsWhole reports whether the form is the blob itself.
func (f Form) IsWhole() bool { return f == Form{} }

func (f Form) isFragment() bool { return f.Valid() && int(f.Index) < f.Width() }

func (f Form) String() string {
	if f.IsWhole() {
		return "whole"
	}
	return fmt.Sprintf("fragment %d of %s", f.Index, f.Code)
}

// StemBytes is how much the names of all the forms of a blob have in common.
const StemBytes = len(chunk.Hash{}) - 3

// Stem returns the part of a name that says which blob it is a form of. In an
// ordered store the forms of a blob are thus neighbours, and can be found
// without knowing which codes have ever been used.
func Stem(name chunk.Hash) [StemBytes]byte { return [StemBytes]byte(name[:]) }

// Name returns the name under which a blob is stored in this form.
func (f Form) Name(blob chunk.Hash) chunk.Hash {
	blob[StemBytes] ^= f.Data
	blob[StemBytes+1] ^= f.Parity
	blob[StemBytes+2] ^= f.Index
	return blob
}

// FormOf returns the form of a blob that has a name, if any has.
func FormOf(blob, name chunk.Hash) (Form, bool) {
	differ := func(i int) uint8 { return blob[StemBytes+i] ^ name[StemBytes+i] }
	f := Form{Code{differ(0), differ(1)}, differ(2)}
	return f, Stem(blob) == Stem(name) && (f.IsWhole() || f.isFragment())
}
