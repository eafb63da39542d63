package cpaxos

import (
	"fmt"

	"github.com/zeebo/blake3"

	"github.com/fluidfs/fluidfs/internal/bucket"
	"github.com/fluidfs/fluidfs/internal/codec"
)

const formatVersion = 1

// frame encodes an object: the version, the length of a record, the record, a payload.
func frame(fields func(*codec.Codec), payload []byte) []byte {
	data := codec.Append(append(make([]byte, 0, 128+len(payload)), formatVersion, 0), fields)
	data[1] = byte(len(data) - 2)
	return append(data, payload...)
}

func unframe(data []byte, fields func(*codec.Codec)) (payload []byte, err error) {
	if len(data) > 0 && data[0] > formatVersion {
		return nil, ErrNewerFormat
	}
	if len(data) < 2 || data[0] != formatVersion || len(data) < 2+int(data[1]) {
		return nil, bucket.ErrDamaged
	}
	end := 2 + int(data[1])
	if err := codec.Decode(data[2:end], fields); err != nil {
		return nil, fmt.Errorf("%w: %w", bucket.ErrDamaged, err)
	}
	return data[end:], nil
}

// life names a ring of registers. The zero life is the founder's first.
type life struct {
	incarnation bucket.Incarnation // of the bucket
	admitted    uint64             // the slot after which it began to vote
}

// lives says in which life each bucket votes.
type lives [maxBuckets]life

// Position is the place after a slot, with what it takes to decide the next one.
// The zero Position is that of the empty log.
type Position struct {
	slot    uint64
	secured uint64 // the marks up to here are on a majority; later slots have these lives
	lives   lives
}

// Slot returns the number of the slot. The first is 1.
func (p Position) Slot() uint64 { return p.slot }

// Code lists the fields, for a caller to keep them with what it has applied.
func (p *Position) Code(c *codec.Codec) {
	codec.Uint(c, &p.slot)
	codec.Uint(c, &p.secured)
	for i := range p.lives {
		codec.Uint(c, &p.lives[i].incarnation)
		codec.Uint(c, &p.lives[i].admitted)
	}
	c.Require(p.secured <= p.slot && p.slot-p.secured <= ringSlots)
}

// Entry is what was chosen for a slot. The log's own entries have an empty Value.
// A Value is shared with work in the background, and must not be changed.
type Entry struct {
	Position
	Value []byte
}

// proposal is an encoded Entry: the payload of a vote, and all of a commit mark.
type proposal []byte

func (e Entry) encode() proposal { return frame(e.Code, e.Value) }

func (p proposal) digest() digest { return blake3.Sum256(p) }

func (p proposal) decode(slot uint64) (e Entry, err error) {
	if e.Value, err = unframe(p, e.Code); err == nil && e.slot != slot {
		err = bucket.ErrDamaged
	}
	if err != nil {
		return Entry{}, fmt.Errorf("slot %d: %w", slot, err)
	}
	return e, nil
}

// record is the content of a register.
type record struct {
	state
	enrolled bool     // see acceptor.enrol
	proposal proposal // the one voted for, unless only the head of a long one was read
}

func (r *record) code(c *codec.Codec) {
	c.Bool(&r.enrolled)
	for _, n := range []*uint64{&r.slot, &r.promised.round, &r.promised.by, &r.accepted.round, &r.accepted.by} {
		codec.Uint(c, n)
	}
	c.Fixed(r.vote[:])
}

func (r record) encode() []byte { return frame(r.code, r.proposal) }

// decodeRecord takes what a read of a range returned.
func decodeRecord(data []byte, asked bucket.Range) (r record, err error) {
	payload, err := unframe(data, r.code)
	if err != nil || !r.voted() || int64(len(data)) == asked.Length {
		return r, err
	}
	if r.proposal = payload; r.proposal.digest() != r.vote {
		return r, bucket.ErrDamaged
	}
	return r, nil
}
