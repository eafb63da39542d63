package bucket

import (
	"encoding/binary"
	"hash/crc32"
	"time"
)

var Probe = probe

func NewerMarker() []byte {
	data := binary.LittleEndian.AppendUint32([]byte(markerMagic), formatVersion+1)
	return binary.LittleEndian.AppendUint32(data, crc32.Checksum(data, castagnoli))
}

func SetStallLimit(s Store, d time.Duration) { s.(s3).wire.stall = d }

// Throttled is the error of a put that got a 429.
func Throttled() error {
	return parseProblem(answer{status: 429}).explain(request{method: "PUT"}, "")
}
