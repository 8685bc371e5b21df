ptf ~
transmissivity ~transmissivity        ~
storativity    ~storativity           ~
rate           ~rate                  ~
