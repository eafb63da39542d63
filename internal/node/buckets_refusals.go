package node

import (
	"context"
	"errors"
	"time"

	"github.com/fluidfs/fluidfs/internal/control"
	"github.com/fluidfs/fluidfs/web"
)

// These are the commands that only a cluster has a use for.

var (
	errNoPeers      = errors.New("nodes on buckets never talk to each other: to add a machine, mount there with the same --bucket flags and key")
	errOneContainer = errors.New("a directory in buckets is one container, which can be neither divided nor removed: for another, mount the buckets with another prefix")
	errNoVoters     = errors.New("a directory in buckets has no voters to move or fail over: to do without a lost bucket, see fluidfs mount --replace-bucket")
	errNoAPI        = errors.New("a node on buckets serves no API, so it has no tokens: use the mount, or fluidctl web")
)

// Invite refuses.
func (*BucketNode) Invite(context.Context, bool, time.Duration) (control.Invitation, error) {
	return control.Invitation{}, errNoPeers
}

// Connect refuses.
func (*BucketNode) Connect(context.Context, string) (control.Member, error) {
	return control.Member{}, errNoPeers
}

// Graph has no links.
func (*BucketNode) Graph(context.Context) web.Graph { return web.Graph{} }

// KeepNode refuses.
func (*BucketNode) KeepNode(context.Context, string) error {
	return errors.New("a node on buckets is removed in one step, so there is nothing to cancel")
}

// CreateContainer refuses.
func (*BucketNode) CreateContainer(context.Context, string, control.Policy, control.Owner) error {
	return errOneContainer
}

// RemoveContainer refuses.
func (*BucketNode) RemoveContainer(context.Context, string) error { return errOneContainer }

// MoveContainer refuses.
func (*BucketNode) MoveContainer(context.Context, string, control.Destination) error {
	return errNoVoters
}

// FailOver refuses.
func (*BucketNode) FailOver(context.Context, string, string, func(control.Progress)) (control.Outcome, error) {
	return control.Outcome{}, errNoVoters
}

// DeclareLost refuses.
func (*BucketNode) DeclareLost(context.Context, string) error { return errNoVoters }

// CreateToken refuses.
func (*BucketNode) CreateToken(context.Context, control.TokenRequest) (control.IssuedToken, error) {
	return control.IssuedToken{}, errNoAPI
}

// ListTokens refuses.
func (*BucketNode) ListTokens(context.Context) (control.TokenList, error) {
	return control.TokenList{}, errNoAPI
}

// RevokeToken refuses.
func (*BucketNode) RevokeToken(context.Context, uint64) (control.Outcome, error) {
	return control.Outcome{}, errNoAPI
}

// Authority refuses.
func (*BucketNode) Authority() (control.Authority, error) { return control.Authority{}, errNoAPI }

// HonoursToken honours none.
func (*BucketNode) HonoursToken(string) bool { return false }
