package crypt

import (
	"crypto/cipher"
	"crypto/rand"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"math"
	"sync"

	"github.com/fluidfs/fluidfs/internal/disk"
)

// On disk a file is pages, which line up with the kernel's: two slots for
// checkpoints, numbered -2 and -1, and then one page for each block of its bytes.
// Numbers are little-endian.
//
//	block   4,048 bytes, zeros past the end of the file
//	size    int64     of the file, as far as the page knows
//	serial  int32     these three are a checkpoint's, and otherwise zero
//	floor   int32
//	guard   int32
//	tag     16 bytes  of AES-256-GCM over the above, and the page's number
//	nonce   12 bytes
//
// The nonce is random at every write. No counter would be safe from a power loss,
// or from a copy of the directory that is restored.
const (
	pageBytes  = 4096
	blockBytes = 4048
	slots      = 2

	sizeAt, serialAt, floorAt, guardAt = blockBytes, blockBytes + 8, blockBytes + 12, blockBytes + 16
	tagAt                              = blockBytes + 20
	nonceAt                            = pageBytes - nonceBytes
	nonceBytes                         = 12

	maxFileBytes = math.MaxInt32 * blockBytes
	batchPages   = 64
)

// page is one in the clear.
type page [tagAt]byte

func (p *page) block() []byte      { return p[:blockBytes] }
func (p *page) size() int64        { return int64(binary.LittleEndian.Uint64(p[sizeAt:])) }
func (p *page) setSize(size int64) { binary.LittleEndian.PutUint64(p[sizeAt:], uint64(size)) }

func offsetOf(number int64) int64 { return (number + slots) * pageBytes }
func blocksIn(bytes int64) int64  { return (bytes + blockBytes - 1) / blockBytes }

// batch is the memory for one call to the disk.
type batch struct {
	bytes  [batchPages * pageBytes]byte
	nonces [batchPages * nonceBytes]byte
	number [8]byte
}

var batches = sync.Pool{New: func() any { return new(batch) }}

func (b *batch) at(i int64) []byte { return b.bytes[i*pageBytes:][:pageBytes] }

func (b *batch) label(number int64) []byte {
	return binary.LittleEndian.AppendUint64(b.number[:0], uint64(number))
}

// pages reads and writes the pages of one file.
type pages struct {
	raw  disk.File
	aead cipher.AEAD
}

// read visits the pages from first up to end: nil for one that is missing, or is
// not what was written there.
func (p pages) read(first, end int64, visit func(number int64, pg *page) error) error {
	b := batches.Get().(*batch)
	defer batches.Put(b)
	for ; first < end; first += batchPages {
		count := min(end-first, batchPages)
		n, err := p.raw.ReadAt(b.bytes[:count*pageBytes], offsetOf(first))
		if err != nil && !errors.Is(err, io.EOF) {
			return err
		}
		for i := range count {
			var pg *page
			if sealed := b.at(i); i < int64(n/pageBytes) {
				if plain, err := p.aead.Open(sealed[:0], sealed[nonceAt:], sealed[:nonceAt], b.label(first+i)); err == nil {
					pg = (*page)(plain)
				}
			}
			if err := visit(first+i, pg); err != nil {
				return err
			}
		}
	}
	return nil
}

// errTorn says that a write failed in the middle of a page, which is now lost.
var errTorn = errors.New("a page is half written")

// write stores the pages from first up to end, as fill makes them, and returns
// the number of the first that it has not stored.
func (p pages) write(first, end int64, fill func(number int64, pg *page) error) (int64, error) {
	b := batches.Get().(*batch)
	defer batches.Put(b)
	for first < end {
		count := min(end-first, batchPages)
		_, _ = rand.Read(b.nonces[:count*nonceBytes]) // it never fails
		for i := range count {
			sealed := b.at(i)
			if err := fill(first+i, (*page)(sealed)); err != nil {
				return first, err
			}
			copy(sealed[nonceAt:], b.nonces[i*nonceBytes:])
			p.aead.Seal(sealed[:0], sealed[nonceAt:], sealed[:tagAt], b.label(first+i))
		}
		n, err := p.raw.WriteAt(b.bytes[:count*pageBytes], offsetOf(first))
		whole := int64(n / pageBytes)
		if first += whole; n%pageBytes != 0 {
			// The page may hold the bytes of earlier writes, which did not fail.
			if _, again := p.raw.WriteAt(b.at(whole), offsetOf(first)); again != nil {
				return first, fmt.Errorf("%w: %w", errTorn, err)
			}
			first++
		}
		if err != nil {
			return first, err
		}
	}
	return first, nil
}

// rewrite writes pages over themselves, which no power loss can tear.
func (p pages) rewrite(first, end int64) error {
	from := offsetOf(first)
	_, err := io.Copy(io.NewOffsetWriter(p.raw, from), io.NewSectionReader(p.raw, from, offsetOf(end)-from))
	return err
}
