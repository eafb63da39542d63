package blobstore

import (
	"encoding/binary"
	"fmt"
	"hash/crc32"
	"slices"
	"sync"

	"github.com/klauspost/compress/s2"

	"github.com/fluidfs/fluidfs/chunk"
)

// A blob is stored as blocks, each of blockBytes of it but the last, so that
// any part can be read and checked alone. Numbers are little-endian.
//
//	checksum  uint32  CRC32C of the rest, seeded with the blob's name and the block's number
//	encoding  uint8   raw, or S2's block format
//	length    uint16  of the payload
//	payload
const (
	blockBytes       = 16 << 10
	blockHeaderBytes = 7
	maxBlocksBytes   = chunk.MaxBytes + chunk.MaxBytes/blockBytes*blockHeaderBytes

	encodingRaw = 0
	encodingS2  = 1

	// After a block that does not compress, so many are stored without trying.
	blocksBetweenProbes = 15
)

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// buffer has room for any record, and for the compressor's scratch after it.
type buffer [recordHeaderBytes + maxBlocksBytes + blockBytes]byte

var (
	buffers      = sync.Pool{New: func() any { return new(buffer) }}
	blockBuffers = sync.Pool{New: func() any { return new([blockBytes]byte) }}
)

// The seed makes a sound block in the wrong place fail its check.
func blockChecksum(h chunk.Hash, number int, block []byte) uint32 {
	return crc32.Update(binary.LittleEndian.Uint32(h[:])+uint32(number), castagnoli, block[4:])
}

// appendBlocks appends data's blocks to out.
func appendBlocks(out []byte, h chunk.Hash, data []byte) []byte {
	number, nextProbe := 0, 0
	for plain := range slices.Chunk(data, blockBytes) {
		out = slices.Grow(out, blockHeaderBytes+s2.MaxEncodedLen(len(plain)))
		block := out[len(out):cap(out)]
		payload := block[blockHeaderBytes:]
		encoding, length := byte(encodingRaw), len(plain)
		if number >= nextProbe {
			//nolint:staticcheck // S2 gets no new features, which suits a stored format.
			if n := len(s2.Encode(payload, plain)); n < length-length/16 {
				encoding, length = encodingS2, n
			} else {
				nextProbe = number + 1 + blocksBetweenProbes
			}
		}
		if encoding == encodingRaw {
			copy(payload, plain)
		}
		block = block[:blockHeaderBytes+length]
		block[4] = encoding
		binary.LittleEndian.PutUint16(block[5:], uint16(length))
		binary.LittleEndian.PutUint32(block, blockChecksum(h, number, block))
		out = out[:len(out)+len(block)]
		number++
	}
	return out
}

// blockLengths returns the length, header included, of each block in blocks.
func blockLengths(blocks []byte) (lengths []uint32, ok bool) {
	lengths = make([]uint32, 0, len(blocks)/blockBytes+1)
	for len(blocks) >= blockHeaderBytes && len(lengths) < chunk.MaxBytes/blockBytes {
		length := blockHeaderBytes + int(binary.LittleEndian.Uint16(blocks[5:]))
		if length > min(len(blocks), blockHeaderBytes+blockBytes) {
			break
		}
		lengths, blocks = append(lengths, uint32(length)), blocks[length:]
	}
	return lengths, len(blocks) == 0
}

// checkBlocks checks the checksums of consecutive blocks, from number first.
func checkBlocks(h chunk.Hash, first int, lengths []uint32, blocks []byte) error {
	for i, length := range lengths {
		if binary.LittleEndian.Uint32(blocks) != blockChecksum(h, first+i, blocks[:length]) {
			return corrupt(h, "a block fails its checksum")
		}
		blocks = blocks[length:]
	}
	return nil
}

// decodeBlock puts a block's bytes in out, if they fit, and returns their number.
func decodeBlock(out, block []byte) (n int, ok bool) {
	payload := block[blockHeaderBytes:]
	switch block[4] {
	case encodingRaw:
		return copy(out, payload), len(payload) <= len(out)
	case encodingS2:
		if n, err := s2.DecodedLen(payload); err == nil && n <= len(out) {
			_, err = s2.Decode(out[:n:n], payload)
			return n, err == nil
		}
	}
	return 0, false
}

// decodeBlocks decodes blocks from an untrusted source into buf, and checks
// that they are the blob h.
func decodeBlocks(buf *buffer, h chunk.Hash, blocks []byte) ([]byte, error) {
	lengths, ok := blockLengths(blocks)
	if !ok {
		return nil, corrupt(h, "its blocks are malformed")
	}
	if err := checkBlocks(h, 0, lengths, blocks); err != nil {
		return nil, err
	}
	size := 0
	for i, length := range lengths {
		n, ok := decodeBlock(buf[size:size+blockBytes], blocks[:length])
		if !ok || n == 0 || size != i*blockBytes {
			return nil, corrupt(h, "its blocks are malformed")
		}
		size, blocks = size+n, blocks[length:]
	}
	if !named(h, buf[:size]) {
		return nil, corrupt(h, "its bytes have another hash")
	}
	return buf[:size], nil
}

func corrupt(h chunk.Hash, how string) error { return fmt.Errorf("%w: %s: %s", ErrCorrupt, h, how) }
