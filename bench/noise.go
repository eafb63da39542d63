package main

import (
	cryptorand "crypto/rand"
	"crypto/subtle"
	"encoding/binary"
	"math/rand/v2"
)

const (
	pageBytes  = 4 << 10
	blockBytes = 1 << 20
)

// noise is endless content that neither compresses nor repeats. Any part of it
// can be made at the speed of a copy, so a file of any size is written and
// checked in little memory and at little cost to the measurement: each block is
// the same random block, with a random page of its own XORed over every page.
type noise struct {
	seed [32]byte
	base [blockBytes]byte
}

func newNoise() *noise {
	n := new(noise)
	_, _ = cryptorand.Read(n.seed[:]) // it never fails
	_, _ = cryptorand.Read(n.base[:])
	return n
}

// fill makes the content at offset, which starts a page. p stays within one block.
func (n *noise) fill(p []byte, offset int64) {
	var pad [pageBytes]byte
	seed := n.seed
	binary.LittleEndian.PutUint64(seed[:], uint64(offset/blockBytes))
	_, _ = rand.NewChaCha8(seed).Read(pad[:]) // it never fails
	base := n.base[offset%blockBytes:]
	for done := 0; done < len(p); done += pageBytes {
		subtle.XORBytes(p[done:], base[done:done+min(pageBytes, len(p)-done)], pad[:])
	}
}

// pages picks the offsets of count pages below size: the same ones for each
// target, and others for each use.
func (n *noise) pages(use uint64, count int, size int64) []int64 {
	random := rand.New(rand.NewPCG(binary.LittleEndian.Uint64(n.seed[:]), use))
	offsets := make([]int64, count)
	for i := range offsets {
		offsets[i] = random.Int64N(size/pageBytes) * pageBytes
	}
	return offsets
}
