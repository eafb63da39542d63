package ledger

import (
	"encoding/binary"
	"errors"
	"fmt"

	"github.com/fluidfs/fluidfs/internal/codec"
	"github.com/fluidfs/fluidfs/internal/cpaxos"
	"github.com/fluidfs/fluidfs/internal/kv"
)

// format is the version of slots, of snapshots and of the records on disk.
const format = 1

var errNewer = errors.New("it was written by a later release: upgrade FluidFS")

// In the state's database, beside these two, 'd' begins the machines' keys.
var (
	headKey = []byte{'h'}
	sentKey = []byte{'s'}
)

func encode(fields func(*codec.Codec)) []byte { return codec.Append([]byte{format}, fields) }

// decode returns codec.ErrMalformed for bytes that no release can read, or errNewer.
func decode(data []byte, fields func(*codec.Codec)) error {
	switch {
	case len(data) == 0 || data[0] == 0:
		return codec.ErrMalformed
	case data[0] > format:
		return errNewer
	}
	return codec.Decode(data[1:], fields)
}

// load decodes the record under a key, if there is one.
func load(r kv.Reader, key []byte, fields func(*codec.Codec)) error {
	value, found, err := r.Get(key)
	if found && err == nil {
		err = decode(value, fields)
	}
	if err != nil {
		return fmt.Errorf("read the record %q of the log's state: %w", key, err)
	}
	return nil
}

// head describes the state, and is written in one batch with each change to it. A snapshot
// is stored as a new edition beside the present one, and takes its place by the head alone.
type head struct {
	edition uint64
	at      cpaxos.Position
	tally
}

// tally is alike on all nodes that have applied the same slots.
type tally struct {
	index  uint64 // how many commands they had
	weight uint64 // what it takes to read them all, in bytes: see slotWeight
}

func (h *head) code(c *codec.Codec) {
	codec.Uint(c, &h.edition)
	h.at.Code(c)
	h.tally.code(c)
}

func (t *tally) code(c *codec.Codec) {
	codec.Uint(c, &t.index)
	codec.Uint(c, &t.weight)
}

func editionPrefix(edition uint64) []byte { return binary.BigEndian.AppendUint64([]byte{'d'}, edition) }

func (h head) prefix(tag Tag) []byte { return append(editionPrefix(h.edition), byte(tag)) }

// slot is the value of one: commands of one node.
type slot struct {
	writer   uint64
	nonce    uint64 // tells it from any other value, and is not zero
	commands []command
}

type command struct {
	tag  Tag
	data []byte
}

func (s *slot) code(c *codec.Codec) {
	codec.Uint(c, &s.writer)
	codec.Uint(c, &s.nonce)
	codec.Slice(c, &s.commands, func(cmd *command, c *codec.Codec) {
		codec.Uint(c, &cmd.tag)
		c.Bytes(&cmd.data)
	})
}
