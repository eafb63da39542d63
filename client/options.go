package client

import (
	"path"
	"slices"
	"strings"

	"github.com/fluidfs/fluidfs/api"
	"github.com/fluidfs/fluidfs/internal/sla"
)

// An Option changes one call. A call refuses any that does not apply to it.
type Option struct {
	name  string
	ops   []string
	apply func(*options) error
}

type options struct {
	version   string
	size      *uint64
	absent    bool
	requestID string
	commit    bool
	offset    int64
	length    int64 // zero for all the rest
	sla       sla.SLA
	report    *Outcome
}

var (
	writeOps = []string{"put", "upload", "append", "mkdir", "rename", "delete"}
	readOps  = []string{"get", "open", "stat", "list"}
)

// IfVersion makes Put, Upload, Append, Rename, Delete, Get or Open fail with
// [ErrChanged] unless the file has a version.
func IfVersion(version string) Option {
	return Option{"IfVersion", []string{"put", "upload", "append", "rename", "delete", "get", "open"}, func(o *options) error {
		if o.version = version; version == "" {
			return invalid("the version is empty: ask for an absent file instead")
		}
		return nil
	}}
}

// IfSize makes Append fail with [ErrChanged] unless the file has a size, which
// for a missing one is zero. This makes a repeat safe however late it comes.
func IfSize(size int64) Option {
	return Option{"IfSize", []string{"append"}, func(o *options) error {
		if o.size = new(uint64(size)); size < 0 {
			return invalid("the size is negative")
		}
		return nil
	}}
}

// IfAbsent makes Put, Upload or Rename fail with [io/fs.ErrExist] rather than
// replace anything.
func IfAbsent() Option {
	return Option{"IfAbsent", []string{"put", "upload", "rename"}, func(o *options) error {
		o.absent = true
		return nil
	}}
}

// RequestID names a write, in up to 64 bytes, so that the program itself can
// repeat it: while the cluster remembers the id, the write takes effect once and
// gets its first answer. By default each call has a random id.
func RequestID(id string) Option {
	return Option{"RequestID", writeOps, func(o *options) error {
		if o.requestID = api.EscapePath(id); id == "" || len(o.requestID) > api.MaxRequestIDBytes {
			return invalid("a request id has from 1 to %d bytes", api.MaxRequestIDBytes)
		}
		return nil
	}}
}

// WaitForCommit makes an eventual node answer a write only once it is committed,
// as a strong node always does.
func WaitForCommit() Option {
	return Option{"WaitForCommit", writeOps, func(o *options) error {
		o.commit = true
		return nil
	}}
}

// Range makes Get return length bytes from offset, or fewer where the file ends.
func Range(offset, length int64) Option {
	return Option{"Range", []string{"get"}, func(o *options) error {
		if o.offset, o.length = offset, length; offset < 0 || length <= 0 {
			return invalid("a range has an offset of zero or more, and a length of one or more")
		}
		return nil
	}}
}

// WithSLA replaces a session's SLA for one read.
func WithSLA(agreement SLA) Option {
	return Option{"WithSLA", readOps, func(o *options) error {
		o.sla = agreement.internal()
		if err := o.sla.Check(); err != nil {
			return invalid("%v", err)
		}
		return nil
	}}
}

// Report makes a read in a session say which choice of its SLA it met. It does
// so too if it found nothing at the path. List reports the worst of its pages.
func Report(outcome *Outcome) Option {
	return Option{"Report", readOps, func(o *options) error {
		o.report = outcome
		return nil
	}}
}

// prepare checks the arguments of a call, and spells its path for the protocol.
func (c *Client) prepare(op, name string, list []Option) (spelled string, o options, err error) {
	for _, option := range list {
		if !slices.Contains(option.ops, op) {
			return "", o, invalid("the option %s does not apply to this call", option.name)
		}
		if err := option.apply(&o); err != nil {
			return "", o, err
		}
	}
	if c.session == nil && (o.sla != nil || o.report != nil) {
		return "", o, invalid("only the reads of a Session have an SLA")
	}
	if o.report != nil {
		*o.report = Outcome{Rank: -1}
	}
	spelled, err = spell(name)
	return spelled, o, err
}

func spell(name string) (string, error) {
	switch {
	case len(name) > api.MaxPathBytes:
		return "", invalid("a path has at most %d bytes", api.MaxPathBytes)
	case !path.IsAbs(name) || path.Clean(name) != name || strings.Contains(name, "\x00"):
		return "", invalid(`a path starts with "/", and has no NUL and no empty, "." or ".." part`)
	}
	return api.EscapePath(name), nil
}

// unspell undoes spell. A node never misspells, so there is nothing to report.
func unspell(text string) string {
	name, _ := api.UnescapePath(text)
	return name
}
