package hc

import (
	"github.com/fluidfs/fluidfs/internal/codec"
	"github.com/fluidfs/fluidfs/internal/ident"
)

// SubquorumID numbers the subquorums from 1. None is used twice.
type SubquorumID uint64

// Subquorum is a few nodes that order the commands of some containers.
type Subquorum struct {
	ID SubquorumID
	// Voters are the nodes that are meant to vote. Each starts to do so only
	// when it has caught up.
	Voters    []ident.Node
	Placement Placement
}

// Placement says where the voters of a subquorum belong.
type Placement struct {
	// If Inside is set, they are all at Site. Otherwise they are spread over as
	// many sites as there are, and Site, unless it is empty, is one of those.
	Site   string
	Inside bool
	Size   uint8 // how many there are to be, given enough nodes
}

func (s *Subquorum) fields(c *codec.Codec) {
	codec.Uint(c, &s.ID)
	codec.Slice(c, &s.Voters, nodeField)
	s.Placement.fields(c)
}

func (p *Placement) fields(c *codec.Codec) {
	c.String(&p.Site)
	c.Bool(&p.Inside)
	codec.Uint(c, &p.Size)
}
