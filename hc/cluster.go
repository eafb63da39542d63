package hc

import (
	"slices"
	"time"

	"github.com/fluidfs/fluidfs/internal/codec"
	"github.com/fluidfs/fluidfs/internal/kv"
)

const (
	subquorumVoters = 3
	maxVoters       = 5

	// These keep the root's state, which but for the tokens is one value, within maxValueBytes.
	maxNodes       = 2048
	maxContainers  = 1024
	maxInvitations = 1024
	maxLabelBytes  = 255
	maxReasonBytes = 1024
	keptChanges    = 64

	// MaxGenesisBytes is the size of the largest command that can begin a log.
	MaxGenesisBytes = 512
)

// cluster is the root quorum's state. It is a value: changes make a copy.
type cluster struct {
	epoch       Epoch
	invitations []invitation
	history     []Change
	tokens      tokens // stored apart
}

// Change is the making of an epoch.
type Change struct {
	Epoch  uint64
	Time   time.Time // by its proposer's clock, so only for display
	Reason string
}

// after returns the cluster as r leaves it. A request that has already had its
// effect changes nothing, so it may be repeated, and its proposer learns the
// outcome by trying it on the committed state.
func (s cluster) after(r request) (next cluster, changed bool, err error) {
	before := s.epoch
	switch r.verb {
	case verbInvite:
		changed, err = s.invite(r)
	case verbAdmit:
		changed, err = s.admit(r)
	case verbSetAddr:
		changed, err = s.setAddr(r)
	case verbSetEventual:
		changed, err = s.setEventual(r)
	case verbSetLeaving:
		changed, err = s.setLeaving(r)
	case verbExpel:
		changed, err = s.expel(r)
	case verbCreate:
		changed, err = s.create(r)
	case verbSetPolicy:
		changed, err = s.setPolicy(r)
	case verbRemove:
		changed, err = s.remove(r)
	case verbPlan:
		changed = s.carryOut(r)
	case verbFreeze, verbThaw, verbStarted, verbAccount, verbArm:
		changed, err = s.failOver(r)
	case verbCreateToken:
		changed, err = s.tokens.create(r.token, r.now)
	case verbRevokeToken:
		changed, err = s.tokens.revoke(r.token.Number)
	}
	if s.epoch.Number != before.Number {
		s.epoch.noteRevotes(before)
		s.epoch.replaceKeepers()
		s.record(r.now)
	}
	return s, changed, err
}

// record adds the epoch to the history.
func (s *cluster) record(now time.Time) {
	kept := s.history[max(0, len(s.history)+1-keptChanges):]
	s.history = append(slices.Clip(kept), Change{Epoch: s.epoch.Number, Time: now, Reason: s.epoch.Reason})
}

func (s *cluster) load(r kv.Reader) error {
	_, err := load(r, []byte(clusterKey), s.fields)
	if err == nil {
		_, err = load(r, []byte(tokensKey), s.tokens.fields)
	}
	return err
}

func (s *cluster) save(w kv.Writer) {
	w.Put([]byte(clusterKey), codec.Encode(s.fields))
	if s.tokens.last != 0 {
		w.Put([]byte(tokensKey), codec.Encode(s.tokens.fields))
	}
}

func (s *cluster) fields(c *codec.Codec) {
	s.epoch.fields(c)
	codec.Slice(c, &s.invitations, (*invitation).fields)
	codec.Slice(c, &s.history, func(h *Change, c *codec.Codec) {
		codec.Uint(c, &h.Epoch)
		c.Time(&h.Time)
		c.String(&h.Reason)
	})
}
