package erasure

import (
	"encoding/binary"
	"errors"

	"github.com/fluidfs/fluidfs/chunk"
)

// A fragment describes and checks itself:
//
//	checksum  32 bytes  BLAKE3 of the rest
//	format    uint8
//	form      3 bytes   data fragments, parity fragments, index
//	size      uint32    of the blob, little-endian
//	blob      32 bytes  its hash
//	shard               size / data fragments, rounded up
const (
	fragmentFormat = 1

	formatAt    = len(chunk.Hash{})
	formAt      = formatAt + 1
	sizeAt      = formAt + 3
	blobAt      = sizeAt + 4
	headerBytes = blobAt + len(chunk.Hash{})
)

var (
	// ErrMalformed reports bytes that are no fragment, or a damaged one.
	ErrMalformed = errors.New("not a sound fragment")

	errNewer = errors.New("the fragment is of a newer format: upgrade FluidFS on this node")
)

// Fragment is a part of a blob.
type Fragment struct {
	Form
	Blob      chunk.Hash
	blobBytes int
	shard     []byte
}

// Parse checks a fragment, of which the result keeps a part. That shows it to be
// as its maker made it. Whether it is right shows only when the blob is decoded.
func Parse(data []byte) (Fragment, error) {
	if len(data) <= headerBytes || chunk.Sum(data[formatAt:]) != chunk.Hash(data) {
		return Fragment{}, ErrMalformed
	}
	if data[formatAt] > fragmentFormat {
		return Fragment{}, errNewer
	}
	f := Fragment{
		Form: Form{Code{data[formAt], data[formAt+1]}, data[formAt+2]}, Blob: chunk.Hash(data[blobAt:]),
		blobBytes: int(binary.LittleEndian.Uint32(data[sizeAt:])), shard: data[headerBytes:],
	}
	if data[formatAt] != fragmentFormat || !f.isFragment() || f.blobBytes > chunk.MaxBytes || len(f.shard) != f.shardBytes(f.blobBytes) {
		return Fragment{}, ErrMalformed
	}
	return f, nil
}

// Is reports whether data is a sound fragment with a certain name. It tells most
// other bytes at a glance.
func Is(name chunk.Hash, data []byte) bool {
	if len(data) <= headerBytes || Stem(chunk.Hash(data[blobAt:])) != Stem(name) {
		return false
	}
	f, err := Parse(data)
	return err == nil && f.Name(f.Blob) == name
}

// seal fills in the header of a fragment whose shard is in place.
func (f Form) seal(fragment []byte, blob chunk.Hash, blobBytes int) {
	copy(fragment[formatAt:], []byte{fragmentFormat, f.Data, f.Parity, f.Index})
	binary.LittleEndian.PutUint32(fragment[sizeAt:], uint32(blobBytes))
	copy(fragment[blobAt:], blob[:])
	sum := chunk.Sum(fragment[formatAt:])
	copy(fragment, sum[:])
}

func (c Code) shardBytes(blobBytes int) int { return max((blobBytes+int(c.Data)-1)/int(c.Data), 1) }

// Bytes returns the size of a blob in this form.
func (f Form) Bytes(blobBytes int64) int64 {
	if f.IsWhole() {
		return blobBytes
	}
	return int64(headerBytes + f.shardBytes(int(blobBytes)))
}
