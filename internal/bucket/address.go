package bucket

import (
	"errors"
	"net/url"
	"regexp"
	"strings"
)

// Address says where a bucket is, and which credentials go with it. It has no secret.
type Address struct {
	endpoint string // scheme and host; empty for s3://
	bucket   string
	prefix   string // empty, or with a slash at its end
	profile  string
	region   string
}

const addressForms = "write s3://BUCKET/PREFIX or https://HOST/BUCKET/PREFIX, with ?profile=NAME&region=NAME if need be"

var (
	segmentPattern = regexp.MustCompile(`^[A-Za-z0-9_-][A-Za-z0-9._-]*$`)
	regionPattern  = regexp.MustCompile(`^[A-Za-z0-9_-]{1,40}$`)
	hostPattern    = regexp.MustCompile(`^([a-z0-9_][a-z0-9._-]*|\[[0-9a-f:.]+\])(:[0-9]{1,5})?$`)
	profilePattern = regexp.MustCompile(`^[A-Za-z0-9._+-]{1,128}$`)
	// Such a host has the bucket in it, so the path's first part is not one.
	amazonBucketPattern = regexp.MustCompile(`.\.s3[.-](.*\.)?amazonaws\.com(\.cn)?$`)
)

// ParseAddress reads a bucket's URL. Its errors repeat no part of that, which
// may have a secret in it.
func ParseAddress(text string) (Address, error) {
	const noSecrets = "credentials go in the AWS variables or a profile, where other users cannot read them"
	if strings.Contains(text, "@") {
		return Address{}, errors.New("a bucket's URL may have no credentials in it: " + noSecrets)
	}
	u, err := url.Parse(text)
	if err != nil || len(text) > 700 || u.Fragment != "" {
		return Address{}, errors.New("a bucket's URL is malformed: " + addressForms)
	}
	var a Address
	path := strings.FieldsFunc(u.Path, func(r rune) bool { return r == '/' })
	if u.Scheme == "s3" {
		path = append([]string{u.Host}, path...)
	} else if a.endpoint = endpointOf(u); a.endpoint == "" {
		return Address{}, errors.New("a bucket's URL has no known scheme and host: " + addressForms)
	} else if amazonBucketPattern.MatchString(a.endpoint) {
		return Address{}, errors.New("a bucket's URL has the bucket in its host: for Amazon S3, write s3://BUCKET/PREFIX")
	}
	if len(path) == 0 || path[0] == "" {
		return Address{}, errors.New("a bucket's URL names no bucket: " + addressForms)
	}
	for _, segment := range path {
		if !segmentPattern.MatchString(segment) {
			return Address{}, errors.New("a bucket's name and prefix may have only letters, digits, '-', '_' and, after the first, '.'")
		}
	}
	a.bucket, a.prefix = path[0], strings.Join(append(path[1:], ""), "/")

	options, err := url.ParseQuery(u.RawQuery)
	for name, values := range options {
		switch {
		case name == "profile" && len(values) == 1 && profilePattern.MatchString(values[0]):
			a.profile = values[0]
		case name == "region" && len(values) == 1 && regionPattern.MatchString(values[0]):
			a.region = values[0]
		default:
			err = errors.ErrUnsupported
		}
	}
	if err != nil {
		return Address{}, errors.New("a bucket's URL may end in ?profile=NAME&region=NAME and nothing else: " + noSecrets)
	}
	return a, nil
}

// endpointOf returns a URL's scheme and host in their plainest spelling, or nothing.
func endpointOf(u *url.URL) string {
	usualPort, known := map[string]string{"http": ":80", "https": ":443"}[u.Scheme]
	host := strings.ToLower(u.Host)
	if !known || !hostPattern.MatchString(host) {
		return ""
	}
	return u.Scheme + "://" + strings.TrimSuffix(host, usualPort)
}

// Location is the URL without its options, which differ from machine to machine.
func (a Address) Location() string {
	start := "s3://"
	if a.endpoint != "" {
		start = a.endpoint + "/"
	}
	return strings.TrimSuffix(start+a.bucket+"/"+a.prefix, "/")
}

// String returns a URL that ParseAddress reads as the same address.
func (a Address) String() string {
	options := url.Values{}
	if a.profile != "" {
		options.Set("profile", a.profile)
	}
	if a.region != "" {
		options.Set("region", a.region)
	}
	return strings.TrimSuffix(a.Location()+"?"+options.Encode(), "?")
}
