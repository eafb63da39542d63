package blobstore

import (
	"encoding/binary"
	"fmt"
	"hash/crc32"
	"strconv"
	"strings"

	"github.com/fluidfs/fluidfs/chunk"
)

// formatVersion covers packs, the index and the exported form of a blob.
const formatVersion = 1

// A pack is a header and then records. Numbers are little-endian. Every
// version's packs begin the same way:
//
//	magic     "fluidpak"
//	version   uint32
//	checksum  uint32  CRC32C of the above, which tells a newer version from rot
//
// A record is:
//
//	magic     "blob"
//	name      32 bytes
//	length    uint32  of the blocks
//	why       uint8   the blob's reasons when the record was written, less Claimed
//	checksum  uint32  CRC32C of the above, seeded with the pack's number and the record's offset
//	blocks
const (
	packMagic       = "fluidpak"
	packHeaderBytes = 16

	recordMagic       = "blob"
	recordHeaderBytes = 45
)

// packID numbers the packs, from 1.
type packID uint64

func (id packID) fileName() string { return fmt.Sprintf("%010d.pack", id) }

func parsePackName(name string) (packID, bool) {
	n, err := strconv.ParseUint(strings.TrimSuffix(name, ".pack"), 10, 64)
	return packID(n), err == nil && n > 0 && packID(n).fileName() == name
}

func packHeader(version uint32) []byte {
	header := binary.LittleEndian.AppendUint32([]byte(packMagic), version)
	return binary.LittleEndian.AppendUint32(header, crc32.Checksum(header, castagnoli))
}

// packVersion returns the version in a pack's header, or 0 if that is damaged.
func packVersion(header [packHeaderBytes]byte) uint32 {
	version := binary.LittleEndian.Uint32(header[len(packMagic):])
	if string(header[:]) != string(packHeader(version)) {
		return 0
	}
	return version
}

func checkVersion(what string, version uint32) error {
	if version > formatVersion {
		return fmt.Errorf("%s has format %d and this release reads format %d: upgrade FluidFS", what, version, formatVersion)
	}
	return nil
}

// location is where a record starts. The zero location is nowhere.
type location struct {
	pack   packID
	offset int64
}

type recordHeader struct {
	name        chunk.Hash
	blocksBytes int
	why         Reason
}

// The seed keeps a pack that is stored inside a blob from passing for records.
func recordChecksum(at location, fields []byte) uint32 {
	return crc32.Update(uint32(at.pack)<<26+uint32(at.offset), castagnoli, fields)
}

// put writes the header over the start of record.
func (r recordHeader) put(record []byte, at location) {
	b := append(record[:0], recordMagic...)
	b = append(b, r.name[:]...)
	b = binary.LittleEndian.AppendUint32(b, uint32(r.blocksBytes))
	b = append(b, byte(r.why))
	binary.LittleEndian.PutUint32(record[len(b):], recordChecksum(at, b))
}

func parseRecordHeader(b []byte, at location) (r recordHeader, ok bool) {
	if string(b[:4]) != recordMagic || binary.LittleEndian.Uint32(b[41:]) != recordChecksum(at, b[:41]) {
		return r, false
	}
	length := binary.LittleEndian.Uint32(b[36:])
	return recordHeader{chunk.Hash(b[4:36]), int(length), Reason(b[40])}, length <= maxBlocksBytes
}
