package hc

import (
	"time"

	"github.com/fluidfs/fluidfs/internal/codec"
	"github.com/fluidfs/fluidfs/internal/ident"
)

// request is a command of the root quorum.
type request struct {
	verb       verb
	now        time.Time // the proposer's clock: machines have none
	invitation invitation
	node       Node
	oldAddr    string
	container  Container
	plan       plan
	token      Token
	lost       []ident.Node // will never bring back all that a failover left with them

	// revised is the version of what the request changes, as its proposer saw it:
	// the Revised of a node or container, or for a plan the epoch's number.
	revised uint64
	down    []ident.Node // the core nodes that its proposer could not reach
}

type verb uint8

const (
	verbInvite verb = iota + 1
	verbAdmit
	verbSetAddr
	verbSetLeaving
	verbExpel
	verbCreate
	verbSetPolicy
	verbRemove
	verbPlan

	// The steps of a failover.
	verbFreeze
	verbThaw
	verbStarted
	verbAccount
	verbArm

	verbSetEventual
	verbCreateToken
	verbRevokeToken
)

func (r *request) fields(c *codec.Codec) {
	versionField(c)
	codec.Uint(c, &r.verb)
	c.Time(&r.now)
	r.invitation.fields(c)
	r.node.fields(c)
	c.String(&r.oldAddr)
	codec.Uint(c, &r.container.ID)
	c.Fixed(r.container.Key[:])
	bytesField(c, &r.container.Genesis, MaxGenesisBytes)
	r.container.Policy.fields(c)
	r.container.Failover.fields(c)
	r.plan.fields(c)
	r.token.fields(c)
	codec.Slice(c, &r.lost, nodeField)
	codec.Uint(c, &r.revised)
	codec.Slice(c, &r.down, nodeField)
}
