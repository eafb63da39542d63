package bucket

import (
	"cmp"
	"encoding/xml"
	"fmt"
	"net/http"
	"regexp"
	"strconv"
	"strings"
	"time"
)

// throttledPause lets the retries outlast a second, in which some stores take one
// write to a name. A classic ballot makes two.
const throttledPause = 300 * time.Millisecond

var (
	errTooLarge = fmt.Errorf("%w: an object may have %d MiB at most", ErrRefused, MaxObjectBytes>>20)

	credentialsPattern = regexp.MustCompile(`AccessKey|Signature|Token`)
	codePattern        = regexp.MustCompile(`^[A-Za-z]{1,48}$`)
)

// problem is a store's refusal. Its message is left out, since some quote the credentials.
type problem struct {
	status int
	code   string // empty if the answer is not S3's
	region string // where the store says that the bucket is
	wait   time.Duration
}

func parseProblem(a answer) problem {
	var body struct{ Code, Region string }
	_ = xml.Unmarshal(a.body[:min(len(a.body), 64<<10)], &body)
	seconds, _ := strconv.ParseUint(a.header.Get("Retry-After"), 10, 16)
	wait := time.Duration(seconds) * time.Second
	if a.status == http.StatusTooManyRequests {
		wait = max(wait, throttledPause)
	}
	return problem{
		status: a.status,
		code:   codePattern.FindString(body.Code),
		region: regionPattern.FindString(cmp.Or(a.header.Get("X-Amz-Bucket-Region"), body.Region)),
		wait:   wait,
	}
}

func (p problem) Error() string { return strings.TrimSpace(fmt.Sprint("HTTP ", p.status, " ", p.code)) }

// explain gives a problem its kind and its remedy.
func (p problem) explain(r request, keysFrom string) error {
	switch {
	// The status alone does not say what is missing, and a proxy may send it too.
	case p.status == http.StatusNotFound && p.code == "NoSuchKey" && r.key != "":
		return ErrNotFound
	case p.code == "NoSuchKey" && r.key == "":
		return fmt.Errorf("%w a listing (%w): if the URL has the bucket in its host, write https://HOST/BUCKET/PREFIX", ErrRefused, p)
	case p.code == "NoSuchBucket":
		return ErrNoBucket
	case p.status == http.StatusPreconditionFailed:
		return ErrConflict

	// A 409 is a race with another write, which says nothing of the condition yet.
	case p.status == http.StatusConflict, p.status == http.StatusTooManyRequests, p.status == http.StatusTemporaryRedirect:
		return fmt.Errorf("%w (%w)", ErrUnavailable, p)
	// Even SlowDown is sent by some stores for a write that got part of the way.
	case p.status >= 500 && p.status != http.StatusNotImplemented, p.status == http.StatusRequestTimeout,
		p.code == "RequestTimeout", p.code == "IncompleteBody", p.code == "XAmzContentSHA256Mismatch":
		return fmt.Errorf("%w (%w)", r.unanswered(), p)

	case p.code == "RequestTimeTooSkewed":
		return fmt.Errorf("%w this machine's time (%w): set its clock", ErrRefused, p)
	case p.code == "AccessDenied": // also for a missing object, without the right to list
		return fmt.Errorf("%w access (%w): the credentials in %s need the rights to get, put and delete objects, and to list the bucket", ErrRefused, p, keysFrom)
	case p.status == http.StatusUnauthorized, p.status == http.StatusForbidden && p.code == "", credentialsPattern.MatchString(p.code):
		return fmt.Errorf("%w the credentials (%w): check those in %s", ErrRefused, p, keysFrom)
	case p.code == "PermanentRedirect", p.code == "AuthorizationHeaderMalformed":
		return fmt.Errorf("%w (%w): give the host and the ?region= that the bucket is in (%s)", ErrRefused, p, cmp.Or(p.region, "the store does not say"))
	case p.status == http.StatusNotImplemented && r.method == http.MethodPut:
		return fmt.Errorf("%w (%w)", unsafe("does not offer conditional writes"), p)
	case p.code == "": // perhaps from a network's sign-in page, which will pass
		return r.garbled(fmt.Sprintf("(%v) is not S3's: check the URL", p))
	}
	return fmt.Errorf("%w the request (%w)", ErrRefused, p)
}

// unanswered is the kind of error for a request that left, and got no clear answer.
func (r request) unanswered() error {
	if r.method == http.MethodGet {
		return ErrUnavailable
	}
	return ErrUnknown
}

func (r request) garbled(how string) error {
	return fmt.Errorf("%w: its answer %s", r.unanswered(), how)
}

func (a answer) version(r request) (Version, error) {
	if tag := a.header.Get("ETag"); tag != "" {
		return Version(strings.TrimPrefix(tag, "W/")), nil // a proxy may weaken it, and a weak one matches nothing
	}
	return "", r.garbled("has no ETag, so it is not S3's: check the URL")
}
