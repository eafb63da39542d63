package bucket

import (
	"bytes"
	"crypto/rand"
	"encoding/binary"
	"encoding/hex"
	"fmt"
	"hash/crc32"
	"slices"

	"github.com/fluidfs/fluidfs/internal/codec"
	"github.com/fluidfs/fluidfs/internal/disk/crypt"
)

const (
	// markerName sorts before the directory's folder, so that a tool which
	// empties a bucket in order deletes the marker first.
	markerName  = "FLUIDFS"
	markerMagic = "fluidset"
	// formatVersion is of the marker, and of everything in the bucket beside it.
	formatVersion = 1

	maxMarkerBytes = 64 << 10
)

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// Incarnation is one life of one bucket: from the writing of its marker until it
// is emptied. It is never zero, and a replacement's is greater.
type Incarnation uint64

// next counts in the high bits. The rest are random, since two machines may
// replace one bucket at once.
func (i Incarnation) next() Incarnation {
	var random [8]byte
	_, _ = rand.Read(random[:5]) // it never fails
	return (i>>40+1)<<40 | Incarnation(binary.LittleEndian.Uint64(random[:]))
}

// Layout is how packs are spread: any Data of the Data+Parity buckets give one
// back. With a Data of 1, each bucket has a copy.
type Layout struct{ Data, Parity int }

func (l Layout) String() string { return fmt.Sprintf("%d+%d", l.Data, l.Parity) }

// fits says that packs outlive the loss of as many buckets as the log does.
func (l Layout) fits(buckets int) bool {
	return buckets%2 == 1 && buckets <= 5 && l.Data >= 1 && l.Parity >= buckets/2 && l.Data+l.Parity == buckets
}

// seat says which bucket has a place in the set.
type seat struct {
	location    string
	incarnation Incarnation
}

func (s *seat) code(c *codec.Codec) {
	c.String(&s.location)
	codec.Uint(c, &s.incarnation)
}

// envelope is the part of a marker that can be read without the key.
type envelope struct {
	directory  [16]byte
	wrappedKey string
}

func (e *envelope) code(c *codec.Codec) {
	c.Fixed(e.directory[:])
	c.String(&e.wrappedKey)
}

// folder holds the directory's objects, apart from whatever else the bucket has or had.
func (e envelope) folder() string { return "fluidfs-" + hex.EncodeToString(e.directory[:8]) + "/" }

// charter is what all the markers of a directory say.
type charter struct {
	envelope
	layout Layout
	// The seats tell a lost bucket from a mistyped one. They do not say who votes,
	// and one marker's may lag behind another's.
	seats    []seat
	founders []Incarnation // empty until every bucket has had a marker
}

func (ch *charter) code(c *codec.Codec) {
	ch.envelope.code(c)
	codeCount(c, &ch.layout.Data)
	codeCount(c, &ch.layout.Parity)
	codec.Slice(c, &ch.seats, (*seat).code)
	codec.Slice(c, &ch.founders, func(i *Incarnation, c *codec.Codec) { codec.Uint(c, i) })
	c.Require(ch.layout.fits(len(ch.seats)) && (len(ch.founders) == 0 || len(ch.founders) == len(ch.seats)))
}

func codeCount(c *codec.Codec, n *int) {
	small := uint8(*n)
	if codec.Uint(c, &small); c.Decoding() {
		*n = int(small)
	}
}

func (ch charter) founded() bool { return len(ch.founders) > 0 }
func (ch charter) majority() int { return len(ch.seats)/2 + 1 }

// merge returns the later of what two charters of one directory say.
func (ch charter) merge(other charter) charter {
	if !ch.founded() {
		ch.founders = other.founders
	}
	ch.seats = slices.Clone(ch.seats)
	for place, s := range other.seats {
		if s.incarnation > ch.seats[place].incarnation {
			ch.seats[place] = s
		}
	}
	return ch
}

func (ch charter) equal(other charter) bool {
	return slices.Equal(ch.seats, other.seats) && slices.Equal(ch.founders, other.founders)
}

// marker makes a bucket a member of a directory. In every version it begins with
// the magic and the version, and ends in a CRC-32C of the rest, which tells
// damage from a newer version or a wrong key.
type marker struct {
	charter
	place int
	own   seat // never changes
}

func (m *marker) code(c *codec.Codec) {
	m.charter.code(c)
	codeCount(c, &m.place)
	m.own.code(c)
	c.Require(m.place < len(m.seats) && m.own.incarnation != 0)
}

// lockedMarker is a marker as it is stored.
type lockedMarker struct {
	envelope
	sealed string
}

func (l *lockedMarker) code(c *codec.Codec) {
	l.envelope.code(c)
	c.String(&l.sealed)
}

func (m marker) encode(key crypt.Key) []byte {
	l := lockedMarker{m.envelope, string(seal(key, markerName, codec.Encode(m.code)))}
	data := codec.Append(binary.LittleEndian.AppendUint32([]byte(markerMagic), formatVersion), l.code)
	return binary.LittleEndian.AppendUint32(data, crc32.Checksum(data, castagnoli))
}

const (
	errDamagedMarker lost = "the bucket's object " + markerName + " is damaged: if the other buckets are sound, delete it and mount again"
	errNewer         lost = "the directory has a newer format than this release reads: upgrade FluidFS"
)

func decodeMarker(data []byte) (l lockedMarker, err error) {
	const recordAt = len(markerMagic) + 4
	sumAt := len(data) - crc32.Size
	if sumAt < recordAt || !bytes.HasPrefix(data, []byte(markerMagic)) || binary.LittleEndian.Uint32(data[sumAt:]) != crc32.Checksum(data[:sumAt], castagnoli) {
		return l, errDamagedMarker
	}
	if binary.LittleEndian.Uint32(data[len(markerMagic):]) > formatVersion {
		return l, errNewer
	}
	if codec.Decode(data[recordAt:sumAt], l.code) != nil {
		return l, errDamagedMarker
	}
	return l, nil
}

func (l lockedMarker) unlock(key crypt.Key) (m marker, err error) {
	plain, err := unseal(key, markerName, []byte(l.sealed), 0, 0)
	if err != nil || codec.Decode(plain, m.code) != nil || m.envelope != l.envelope {
		return marker{}, errDamagedMarker
	}
	return m, nil
}

// memory is what a machine keeps of a directory, to start with no bucket in reach.
type memory struct {
	charter
	key       crypt.Key
	addresses []string // by place, as this machine spells them
}

func (m *memory) code(c *codec.Codec) {
	m.charter.code(c)
	c.Fixed(m.key[:])
	codec.Slice(c, &m.addresses, func(s *string, c *codec.Codec) { c.String(s) })
	c.Require(m.founded() && len(m.addresses) == len(m.seats))
}

func (m memory) encode() []byte { return codec.Append([]byte{formatVersion}, m.code) }

func decodeMemory(data []byte) (*memory, error) {
	if len(data) > 0 && data[0] > formatVersion {
		return nil, errNewer
	}
	var m memory
	if len(data) == 0 || codec.Decode(data[1:], m.code) != nil {
		return nil, fmt.Errorf("what the data directory remembers of its buckets is damaged: %w", codec.ErrMalformed)
	}
	return &m, nil
}
