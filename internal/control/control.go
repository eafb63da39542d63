// Package control lets fluidctl command its node, with JSON over HTTP on a
// Unix socket in the data directory. Whoever may open the socket may do
// anything, so it is the owner's alone.
//
// A call is a POST of one request. The answer is a stream of frames: any
// number with progress, then one with the result or an error.
//
// The exported types are also what fluidctl prints with --json, so their
// fields may be added to but never changed.
package control

import (
	"context"
	"errors"
	"time"
)

// Node is what a node offers through its socket. Paths are slash-separated,
// start at the top of the file system and lead through no symbolic link.
type Node interface {
	// Status answers at once, from what the node already knows.
	Status() (Status, error)
	Invite(ctx context.Context, edge bool, ttl time.Duration) (Invitation, error)
	Sync(ctx context.Context, progress func(Progress)) error
	// Connect finds the member of the cluster that listens at an address.
	Connect(ctx context.Context, addr string) (Member, error)
	// Readlink returns a symbolic link's target, and "" for any other path.
	Readlink(ctx context.Context, path string) (string, error)
	Locate(ctx context.Context, path string) (Placement, error)
	Pin(ctx context.Context, path string, progress func(Progress)) error
	Unpin(ctx context.Context, path string) error
	Evict(ctx context.Context, path string) (Eviction, error)
	Conflicts(ctx context.Context) ([]Conflict, error)
	// Resolve takes a path whose last name may be a symbolic link.
	Resolve(ctx context.Context, path string, keep Side) error
	// Check hands each finding to found, which may wait for the caller.
	Check(ctx context.Context, path string, progress func(Progress), found func(Finding)) (Checked, error)
	History(ctx context.Context, q Query) (Page, error)

	// Containers answers at once, as Status does.
	Containers() ([]Container, error)
	CreateContainer(ctx context.Context, path string, p Policy, owner Owner) error
	MoveContainer(ctx context.Context, path string, to Destination) error
	AmendPolicy(ctx context.Context, path string, a Amendment) error
	FailOver(ctx context.Context, path, site string, progress func(Progress)) (Outcome, error)
	DeclareLost(ctx context.Context, path string) error
	RemoveContainer(ctx context.Context, path string) error
	RemoveNode(ctx context.Context, name string, acceptLoss bool, progress func(Progress)) (Outcome, error)
	KeepNode(ctx context.Context, name string) error

	Collector
	Tokens
	Past
}

// Status is the cluster as one node sees it.
type Status struct {
	Node string `json:"node"`
	// Mount, Subdir and ReadOnly are the fields of the type Mount.
	Mount    Path `json:"mount,omitempty"`
	Subdir   Path `json:"subdir,omitempty"`
	ReadOnly bool `json:"read_only,omitempty"`
	// Health sums up the rest.
	Health Health `json:"health"`
	Standing
	Epoch uint64 `json:"epoch"`
	// Settled is true when no membership change, move or catch-up is under way,
	// here or on any node that is up. An edge does not speak for other edges.
	Settled    bool        `json:"settled"`
	Nodes      []Member    `json:"nodes"`
	Containers []Container `json:"containers"`
	// Buckets keep the directory, if no cluster does. There are then no epochs, subquorums
	// or voters, and only this node is up: nodes on buckets do not hear from each other.
	Buckets []Bucket `json:"buckets,omitempty"`
	// BelowPolicy says which containers have less than their policies ask for, and why.
	BelowPolicy []Deficit `json:"below_policy"`
	Space       Space     `json:"space"`
	Pins        []Path    `json:"pins"`
	Warnings    []string  `json:"warnings"`
	// CertificatesExpire is the end of this node's, which it renews by itself.
	CertificatesExpire time.Time `json:"certificates_expire,omitzero"`
	// Conflicts counts those that are open, up to MaxConflicts.
	Conflicts int `json:"conflicts"`
	// RootLeader leads the root quorum. It is empty while none is known.
	RootLeader string      `json:"root_leader"`
	Subquorums []Subquorum `json:"subquorums"`
	// Epochs are the latest, oldest first.
	Epochs []Epoch `json:"epochs"`
}

// Member is one node of the cluster. The fields after Up are zero while it is
// down.
type Member struct {
	Name    string `json:"name"`
	Site    string `json:"site"`
	Address string `json:"address"`
	API     string `json:"api,omitempty"` // where it was last known to serve the API
	Edge    bool   `json:"edge"`
	Leaving bool   `json:"leaving"`
	// HoldsBack says, on buckets, that versions are kept past their retention for its sake.
	HoldsBack bool `json:"holds_back,omitempty"`
	// Version is the release that it was last known to run, and Protocol the newest that it speaks.
	Version  string `json:"version,omitempty"`
	Protocol uint32 `json:"protocol,omitempty"`
	// Fault says why this node cannot call it, and Incompatible that their releases are the cause.
	Fault        string `json:"fault,omitempty"`
	Incompatible bool   `json:"incompatible,omitempty"`

	Spare       bool    `json:"spare"`    // a core node that is in no subquorum
	Delegate    bool    `json:"delegate"` // it relays the root quorum's traffic for its site
	Up          bool    `json:"up"`
	Settled     bool    `json:"settled"`
	RTTMillis   float64 `json:"rtt_ms"`
	Uncommitted Work    `json:"uncommitted"`
	// ClockAheadMillis is how far its clock is ahead of this node's, give or take half a round trip.
	ClockAheadMillis int64 `json:"clock_ahead_ms,omitempty"`
}

// Work is what a node has accepted and the cluster has yet to commit.
type Work struct {
	Ops        int   `json:"ops"`
	Bytes      int64 `json:"bytes"`
	DirtyFiles int   `json:"dirty_files"`
}

// Space sets the size of all files beside what this node stores.
type Space struct {
	FileBytes   int64 `json:"file_bytes"`
	StoredBytes int64 `json:"stored_bytes"`
	SavedBytes  int64 `json:"saved_bytes"`
	CachedBytes int64 `json:"cached_bytes"`
	PinnedBytes int64 `json:"pinned_bytes"`
	// BucketBytes is the content in the buckets, if there are any, before it is copied or coded.
	BucketBytes int64 `json:"bucket_bytes,omitempty"`
}

// Placement says where the content at or under a path is.
type Placement struct {
	Path       Path   `json:"path"`
	Files      int64  `json:"files"`
	Bytes      int64  `json:"bytes"`
	LocalBytes int64  `json:"local_bytes"`
	Pinned     bool   `json:"pinned"`
	Copies     []Copy `json:"copies"`
}

// Copy is how much of some content one node has.
type Copy struct {
	Node  string `json:"node"`
	Site  string `json:"site"`
	Up    bool   `json:"up"`
	Bytes int64  `json:"bytes"`
}

// Invitation lets one node join.
type Invitation struct {
	Token    string    `json:"token"`
	Expires  time.Time `json:"expires"`
	Warnings []string  `json:"warnings"`
}

// Eviction is the outcome of dropping cached content.
type Eviction struct {
	FreedBytes int64 `json:"freed_bytes"`
}

// MaxConflicts is how many conflicts are listed at a time.
const MaxConflicts = 10_000

// Conflict is a change that lost to another node's.
type Conflict struct {
	Path Path `json:"path"`
	// Copy is where the change is kept. It is empty if the change was a move of
	// the directory at Path, and was undone.
	Copy Path      `json:"copy,omitempty"`
	Node string    `json:"node"`
	Time time.Time `json:"time"`
}

// Side says what to keep of a conflict.
type Side string

// The sides.
const (
	KeepOriginal Side = "original"
	KeepCopy     Side = "copy"
	KeepBoth     Side = "both"
)

// Check refuses anything but those.
func (s Side) Check() error {
	if s != KeepOriginal && s != KeepCopy && s != KeepBoth {
		return errors.New("say what to keep: --keep original, --keep copy or --keep both")
	}
	return nil
}

// Progress is how far a long call has come.
type Progress struct {
	DoneBytes  int64 `json:"done_bytes"`
	TotalBytes int64 `json:"total_bytes"`
	// Step says what a call that has several is waiting for.
	Step string `json:"step,omitempty"`
	// Finding, if set, is all that it has to say.
	Finding *Finding `json:"finding,omitempty"`
}
