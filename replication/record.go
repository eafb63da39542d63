package replication

import (
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io/fs"

	"github.com/fluidfs/fluidfs/internal/codec"
	"github.com/fluidfs/fluidfs/internal/disk"
)

// Each of the service's files is a format byte, one record, and the CRC-32C of
// both, little-endian.
const recordFormat = 1

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

func saveRecord(dir disk.FS, name string, fields func(*codec.Codec)) error {
	data := codec.Append([]byte{recordFormat}, fields)
	return disk.WriteFile(dir, name, binary.LittleEndian.AppendUint32(data, crc32.Checksum(data, castagnoli)))
}

// loadRecord leaves the fields alone if there is no such file, and returns
// codec.ErrMalformed for one that is damaged.
func loadRecord(dir disk.FS, name string, fields func(*codec.Codec)) error {
	data, err := disk.ReadFile(dir, name)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	if err != nil {
		return err
	}
	if len(data) > 0 && data[0] > recordFormat {
		return fmt.Errorf("the file %q has format %d, and this release reads up to %d: upgrade FluidFS on this node", name, data[0], recordFormat)
	}
	end := len(data) - crc32.Size
	if end < 1 || binary.LittleEndian.Uint32(data[end:]) != crc32.Checksum(data[:end], castagnoli) {
		return codec.ErrMalformed
	}
	return codec.Decode(data[1:end], fields)
}
