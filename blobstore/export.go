package blobstore

import (
	"bytes"

	"github.com/fluidfs/fluidfs/chunk"
)

// Export returns a blob packed for another node's Import: a byte with the
// format's version, then its blocks as they are stored.
func (s *Store) Export(h chunk.Hash) (packed []byte, err error) {
	err = s.read(h, func(e entry) error {
		packed = make([]byte, 1+sum(e.blocks))
		packed[0] = formatVersion
		_, err := s.readBlocks(packed[1:], h, e, 0, len(e.blocks))
		return err
	})
	if err != nil {
		return nil, err
	}
	return packed, nil
}

// Import is Put for a packed blob. It fails with ErrCorrupt unless that is h.
func (s *Store) Import(h chunk.Hash, packed []byte, why Reason) error {
	buf := buffers.Get().(*buffer)
	data, err := unpack(buf, h, packed)
	size := len(data)
	buffers.Put(buf)
	if err != nil {
		return err
	}
	return s.put(h, size, why, func(record []byte) []byte { return append(record, packed[1:]...) })
}

// Unpack returns a packed blob's bytes. It fails with ErrCorrupt unless they are h.
func Unpack(h chunk.Hash, packed []byte) ([]byte, error) {
	buf := buffers.Get().(*buffer)
	defer buffers.Put(buf)
	data, err := unpack(buf, h, packed)
	return bytes.Clone(data), err
}

func unpack(buf *buffer, h chunk.Hash, packed []byte) ([]byte, error) {
	if len(packed) == 0 || packed[0] == 0 {
		return nil, corrupt(h, "it has no format")
	}
	if err := checkVersion("it", uint32(packed[0])); err != nil {
		return nil, corrupt(h, err.Error())
	}
	return decodeBlocks(buf, h, packed[1:])
}
