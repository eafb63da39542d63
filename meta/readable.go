package meta

import "encoding/binary"

// Readable reports whether a command is of a format that this release knows. One that
// is not stops every node that comes to it in a log, so no such proposal is to be taken.
func Readable(command []byte) bool {
	version, _ := binary.Uvarint(command)
	return version <= format
}
